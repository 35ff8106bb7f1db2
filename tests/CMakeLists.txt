find_package(GTest REQUIRED)
include(GoogleTest)

if(FERRY_SANITIZE)
  set(test_timeout 1200)
else()
  set(test_timeout 120)
endif()

# ferry_test(NAME SOURCES ... LIBRARIES ...) makes build/tests/bin/NAME and registers its tests.
function(ferry_test name)
  cmake_parse_arguments(ARG "" "" "SOURCES;LIBRARIES" ${ARGN})
  add_executable(${name} ${ARG_SOURCES})
  target_link_libraries(${name} PRIVATE ${ARG_LIBRARIES} GTest::gmock GTest::gtest_main)
  target_include_directories(${name} PRIVATE ${PROJECT_SOURCE_DIR})
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 PROPERTIES TIMEOUT ${test_timeout})
endfunction()

# Tests spend their time in the product, and compile in half the time without optimisation.
add_compile_options(-O0)

add_subdirectory(support)
add_subdirectory(persistence)
add_subdirectory(actors)
add_subdirectory(simulation)
add_subdirectory(linearizability)
add_subdirectory(offload)
add_subdirectory(fsapi)
add_subdirectory(processes)
add_subdirectory(recovery)
add_subdirectory(fuzz)
add_subdirectory(examples)
add_subdirectory(bench)
