ferry_test(disks_test
  SOURCES commands_test.cpp locker_test.cpp memory_test.cpp pool_test.cpp staging_test.cpp
    unplugged_test.cpp
  LIBRARIES ferry_remote_support)
target_compile_definitions(disks_test PRIVATE FERRY_PHOTO="$<TARGET_FILE:ferry-photo>")
add_dependencies(disks_test ferry-photo)
