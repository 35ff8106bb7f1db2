ferry_test(bench_test SOURCES trace_test.cpp LIBRARIES ferry_traces)
