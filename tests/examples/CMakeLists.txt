ferry_test(imaging_test SOURCES codec_test.cpp metadata_test.cpp operations_test.cpp
  LIBRARIES photo_imaging)

find_package(nlohmann_json REQUIRED)
ferry_test(photo_test SOURCES folder_test.cpp program_test.cpp report_test.cpp
  LIBRARIES ferry_shaper nlohmann_json::nlohmann_json)
target_compile_definitions(photo_test PRIVATE
  FERRY_CLI="$<TARGET_FILE:ferry-cli>"
  FERRY_PHOTO="$<TARGET_FILE:ferry-photo>")
add_dependencies(photo_test ferry-photo)

ferry_test(first_programs_test SOURCES first_programs_test.cpp LIBRARIES ferry_test_support)
target_compile_definitions(first_programs_test PRIVATE
  FERRY_SEARCH="$<TARGET_FILE:ferry-search>" FERRY_SQL="$<TARGET_FILE:ferry-sql>")
add_dependencies(first_programs_test ferry-search ferry-sql)
