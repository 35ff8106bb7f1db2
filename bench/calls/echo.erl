%% Both sides of ErlangEcho. Plain messages, as gen_server's monitors would cost most of the rate.
-module(echo).
-export([serve/0, measure/1]).

-spec serve() -> ok.
serve() ->
    register(echo, spawn(fun answer/0)),
    io:format("ready~n").

answer() ->
    receive {From, Number} -> From ! Number end,
    answer().

-spec measure([string()]) -> no_return().
measure(Arguments) ->
    [Calls, Pipelined, Depth] = [list_to_integer(Each) || Each <- Arguments],
    Server = rpc:call('server@127.0.0.1', erlang, whereis, [echo]),
    Times = [seconds(fun() -> call(Server, 1, 1, 0, 0) end) || _ <- lists:seq(1, Calls)],
    Seconds = seconds(fun() -> call(Server, Pipelined, Depth, 0, 0) end),
    io:format("~e ~f~n", [lists:nth(Calls div 2, lists:sort(Times)), Pipelined / Seconds]),
    halt().

seconds(Work) ->
    Start = erlang:monotonic_time(nanosecond),
    Work(),
    (erlang:monotonic_time(nanosecond) - Start) / 1.0e9.

call(_, Calls, _, _, Calls) ->
    ok;
call(Server, Calls, Depth, Sent, Answered) when Sent < Calls, Sent - Answered < Depth ->
    Server ! {self(), Sent},
    call(Server, Calls, Depth, Sent + 1, Answered);
call(Server, Calls, Depth, Sent, Answered) ->
    receive Answered -> call(Server, Calls, Depth, Sent, Answered + 1) end.
