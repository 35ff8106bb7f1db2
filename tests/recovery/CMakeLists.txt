ferry_test(recovery_test
  SOURCES detached_test.cpp direct_call_test.cpp hand_over_test.cpp lost_host_test.cpp
    placement_test.cpp restart_test.cpp supervision_test.cpp undo_test.cpp
  LIBRARIES ferry_test_support)

# One actor type in three versions, as three builds of an app would have it.
foreach(version 1 2 3)
  add_executable(ferry-test-version-${version} versioned_app.cpp)
  target_compile_definitions(ferry-test-version-${version} PRIVATE VERSION=${version})
  target_link_libraries(ferry-test-version-${version} PRIVATE ferry)
  set_target_properties(ferry-test-version-${version} PROPERTIES
    RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
  add_dependencies(recovery_test ferry-test-version-${version})
endforeach()
target_compile_definitions(recovery_test PRIVATE
  FERRY_VERSIONED_APP="${PROJECT_BINARY_DIR}/tests/bin/ferry-test-version-")
