add_library(ferry_world OBJECT world_test.cpp)
target_link_libraries(ferry_world PUBLIC ferry_internals GTest::gtest)
target_compile_options(ferry_world PRIVATE -O1)
ferry_test(world_test SOURCES $<TARGET_OBJECTS:ferry_world> LIBRARIES ferry_internals)

# Builds the simulator with one line of the shipped code changed, and tests that it then fails with
# `symptom`. What a program defines takes the place of the same in libferry.so.
function(plant_bug name story source right wrong symptom)
  set(original ${PROJECT_SOURCE_DIR}/${source})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
  file(READ ${original} text)
  string(REPLACE "${right}" "${wrong}" planted "${text}")
  if(planted STREQUAL text)
    message(FATAL_ERROR "cannot plant ${name}: ${source} no longer has `${right}`")
  endif()
  file(CONFIGURE OUTPUT ${name}.cpp CONTENT "@planted@" @ONLY)
  add_executable(${name} ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp)
  target_link_libraries(${name} PRIVATE ferry_world GTest::gtest_main)
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
  add_test(NAME World.Finds.${name} COMMAND ${name} --gtest_filter=*${story}*)
  set_tests_properties(World.Finds.${name} PROPERTIES PASS_REGULAR_EXPRESSION "${symptom}" TIMEOUT ${test_timeout})
endfunction()

plant_bug(a_replay_that_sends_again OneOwner actors/protocol/home/journal.cpp
  "if (to_repeat_.empty()) return nullptr" "if (!to_repeat_.empty()) return nullptr"
  "a message was handled twice")
plant_bug(an_undo_step_that_is_not_synced OneOwner fsapi/undo/undo_log.cpp
  "goes_on ? Survives::kill : Survives::power_cut" "Survives::kill"
  "a task's file differs from its state")
plant_bug(a_lease_that_lasts_too_long OneOwner fsapi/ranges/replica_orders.cpp
  "lease * 9 / 10" "lease * 13 / 10"
  "the shared file is not linearizable")
plant_bug(an_adoption_of_a_copy_that_is_behind InAPool actors/protocol/home/pools.cpp
  " && record.journal.turns() <= descent.turns" ""
  "an answer is not what|a message was handled twice|was lost|no progress after healing")
