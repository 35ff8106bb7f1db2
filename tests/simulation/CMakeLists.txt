ferry_test(simulation_test SOURCES coherence_test.cpp link_test.cpp migration_test.cpp
  LIBRARIES ferry_internals)

add_subdirectory(world)
