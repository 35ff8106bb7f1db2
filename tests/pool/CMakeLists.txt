ferry_test(pool_test SOURCES membership_test.cpp takeover_test.cpp LIBRARIES ferry_test_support)
target_compile_definitions(pool_test PRIVATE
  FERRY_PHOTO="$<TARGET_FILE:ferry-photo>" FERRY_PHOTO_LIBRARY="$<TARGET_FILE:ferry_photo>")
add_dependencies(pool_test ferry-photo)
