# A small app in two editions, which differ in what a library of theirs answers.
foreach(edition 1 2)
  add_library(sample_helper_${edition} SHARED sample_helper.cpp)
  target_compile_definitions(sample_helper_${edition} PRIVATE EDITION=${edition})
  set_target_properties(sample_helper_${edition} PROPERTIES OUTPUT_NAME sample_helper
    LIBRARY_OUTPUT_DIRECTORY edition-${edition})
endforeach()
add_library(sample_app_object OBJECT sample_app.cpp)
target_link_libraries(sample_app_object PUBLIC ferry)
foreach(edition 1 2)
  add_executable(sample_app_${edition})
  target_link_libraries(sample_app_${edition} PRIVATE sample_app_object sample_helper_${edition})
  set_target_properties(sample_app_${edition} PROPERTIES OUTPUT_NAME sample-app
    RUNTIME_OUTPUT_DIRECTORY edition-${edition})
endforeach()
# Its actor type as another build has it, under the same version.
add_library(sample_other_build MODULE sample_other_build.cpp)
target_link_libraries(sample_other_build PRIVATE ferry)

ferry_test(workers_test
  SOURCES code_test.cpp confinement_test.cpp crash_test.cpp fingerprint_test.cpp guest.cpp
    host_loss_test.cpp old_lease_test.cpp pool_test.cpp
  LIBRARIES ferry_test_support)
target_compile_definitions(workers_test PRIVATE
  FERRY_SAMPLE_APP_1="$<TARGET_FILE:sample_app_1>" FERRY_SAMPLE_APP_2="$<TARGET_FILE:sample_app_2>"
  FERRY_SAMPLE_OTHER_BUILD="$<TARGET_FILE:sample_other_build>")
add_dependencies(workers_test sample_app_1 sample_app_2 sample_other_build)
