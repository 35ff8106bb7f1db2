add_library(ferry_test_stalls SHARED stalls.cpp)
target_link_libraries(ferry_test_stalls PRIVATE ${CMAKE_DL_LIBS})

add_library(ferry_test_subjects SHARED subjects.cpp)
target_link_libraries(ferry_test_subjects PUBLIC ferry_test_actors)

add_executable(ferry-test-launch launch.cpp)
target_link_libraries(ferry-test-launch PRIVATE ferry_test_subjects)
set_target_properties(ferry-test-launch PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

ferry_test(runtime_test
  SOURCES app_test.cpp back_pressure_test.cpp full_disk_test.cpp host_name_test.cpp
    launch_test.cpp stall_test.cpp where_test.cpp
  LIBRARIES -Wl,--no-as-needed ferry_test_stalls ferry_test_subjects ferry_test_support)
target_compile_definitions(runtime_test PRIVATE
  FERRY_TEST_STALLS="$<TARGET_FILE:ferry_test_stalls>"
  FERRY_TEST_SUBJECTS="$<TARGET_FILE:ferry_test_subjects>"
  FERRY_TEST_LAUNCH="$<TARGET_FILE:ferry-test-launch>")
add_dependencies(runtime_test ferry-test-launch)
