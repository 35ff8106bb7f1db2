%% Both sides of ErlangEcho: a gen_server, called in turn and then through a pipeline.
-module(echo).
-behaviour(gen_server).
-export([serve/0, measure/1, init/1, handle_call/3, handle_cast/2]).

-spec serve() -> ok.
serve() ->
    {ok, _} = gen_server:start({local, echo}, ?MODULE, [], []),
    io:format("ready~n").

-spec init([]) -> {ok, none}.
init([]) -> {ok, none}.

-spec handle_call(integer(), gen_server:from(), none) -> {reply, integer(), none}.
handle_call(Number, _From, none) -> {reply, Number, none}.

-spec handle_cast(term(), none) -> {noreply, none}.
handle_cast(_, none) -> {noreply, none}.

-spec measure([string()]) -> no_return().
measure(Arguments) ->
    [Calls, Pipelined, Depth] = [list_to_integer(Each) || Each <- Arguments],
    Server = rpc:call('server@127.0.0.1', erlang, whereis, [echo]),
    Times = [seconds(fun() -> N = gen_server:call(Server, N) end) || N <- lists:seq(1, Calls)],
    Seconds = seconds(fun() -> pipeline(Server, Pipelined, Depth, queue:new()) end),
    io:format("~e ~f~n", [lists:nth(Calls div 2, lists:sort(Times)), Pipelined / Seconds]),
    halt().

seconds(Work) ->
    Start = erlang:monotonic_time(nanosecond),
    Work(),
    (erlang:monotonic_time(nanosecond) - Start) / 1.0e9.

pipeline(Server, Left, Room, Open) when Left > 0, Room > 0 ->
    Request = gen_server:send_request(Server, Left),
    pipeline(Server, Left - 1, Room - 1, queue:in({Request, Left}, Open));
pipeline(Server, Left, Room, Open) ->
    case queue:out(Open) of
        {{value, {Request, Number}}, Rest} ->
            {reply, Number} = gen_server:receive_response(Request, infinity),
            pipeline(Server, Left, Room + 1, Rest);
        {empty, _} ->
            ok
    end.
