# These run under the preload library. Fortified, they call the checked forms of libc's functions.
add_executable(ferry-test-operations subjects/random_operations.cpp)
add_executable(ferry-test-calls subjects/libc_calls.cpp)
foreach(subject ferry-test-operations ferry-test-calls)
  ferry_without_sanitizers(${subject})
  target_compile_options(${subject} PRIVATE -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2)
  target_include_directories(${subject} PRIVATE ${PROJECT_SOURCE_DIR})
  set_target_properties(${subject} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
endforeach()

ferry_test(programs_test
  SOURCES exec_test.cpp mount_test.cpp real_programs_test.cpp run_test.cpp
    bounds_test.cpp failed_changes_test.cpp mount_point_test.cpp outside_changes_test.cpp
    doctor_test.cpp jobs_test.cpp offline_share_test.cpp project_test.cpp terminal_test.cpp
  LIBRARIES ferry_test_support)
target_compile_definitions(programs_test PRIVATE
  FERRY_TEST_OPERATIONS="$<TARGET_FILE:ferry-test-operations>"
  FERRY_TEST_CALLS="$<TARGET_FILE:ferry-test-calls>")
add_dependencies(programs_test ferry-test-operations ferry-test-calls)
