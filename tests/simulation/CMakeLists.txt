ferry_test(simulation_test SOURCES coherence_test.cpp link_test.cpp migration_test.cpp
  LIBRARIES ferry_internals)

# Builds `simulator`, an object library, with one line of the shipped code changed, and tests that
# the tests which the GoogleTest `filter` selects then fail with `symptom`, a regular expression.
# What a program defines takes the place of the same in libferry.so.
function(plant_bug name simulator filter source right wrong symptom)
  set(original ${PROJECT_SOURCE_DIR}/${source})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
  file(READ ${original} text)
  string(REPLACE "${right}" "${wrong}" planted "${text}")
  if(planted STREQUAL text)
    message(FATAL_ERROR "cannot plant ${name}: ${source} no longer has `${right}`")
  endif()
  file(CONFIGURE OUTPUT ${name}.cpp CONTENT "@planted@" @ONLY)
  add_executable(${name} ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp)
  target_link_libraries(${name} PRIVATE ${simulator} GTest::gtest_main)
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
  add_test(NAME World.Finds.${name} COMMAND ${name} --gtest_filter=${filter})
  set_tests_properties(World.Finds.${name} PROPERTIES PASS_REGULAR_EXPRESSION "${symptom}" TIMEOUT ${test_timeout})
endfunction()

add_subdirectory(world)
add_subdirectory(offline_cache)
add_subdirectory(delegations)
