add_library(ferry_delegations_simulator OBJECT delegations_test.cpp)
target_link_libraries(ferry_delegations_simulator PUBLIC ferry_internals GTest::gtest)
ferry_test(delegations_simulation_test SOURCES $<TARGET_OBJECTS:ferry_delegations_simulator>
  LIBRARIES ferry_internals)

plant_bug(a_delegation_that_outlasts_its_lease ferry_delegations_simulator *Delegations*
  fsapi/delegations/client/connection.cpp
  "lease * 9 / 10" "lease * 19 / 10"
  "is not linearizable")
