ferry_test(simulation_test SOURCES link_test.cpp migration_test.cpp LIBRARIES ferry_internals)
