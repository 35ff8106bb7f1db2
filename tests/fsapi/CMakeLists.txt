ferry_test(fsapi_test SOURCES cache_test.cpp delegations_test.cpp policy_test.cpp LIBRARIES ferry_internals)
