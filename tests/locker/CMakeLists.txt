ferry_test(locker_test
  SOURCES coding_test.cpp loss_test.cpp pinning_test.cpp use_test.cpp
  LIBRARIES ferry_remote_support)
target_compile_definitions(locker_test PRIVATE FERRY_PHOTO="$<TARGET_FILE:ferry-photo>"
  FERRY_LAN_SCRIPT="${CMAKE_CURRENT_SOURCE_DIR}/lan")
add_dependencies(locker_test ferry-photo)
