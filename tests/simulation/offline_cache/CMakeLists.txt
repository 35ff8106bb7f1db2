add_library(ferry_upload_simulator OBJECT upload_planner_test.cpp)
target_link_libraries(ferry_upload_simulator PUBLIC ferry_internals GTest::gtest)
ferry_test(upload_planner_test SOURCES $<TARGET_OBJECTS:ferry_upload_simulator>
  LIBRARIES ferry_internals)

plant_bug(a_removal_that_overtakes_its_successor ferry_upload_simulator *UploadPlanner*
  fsapi/backends/store/planner/upload_planner.cpp
  "successor->has_name() && successor->is_unsent()" "successor->has_name() && successor->is_busy"
  "the store lost a file before it had the new version")

add_library(ferry_absence_simulator OBJECT absence_test.cpp)
target_link_libraries(ferry_absence_simulator PUBLIC ferry_internals GTest::gtest)
ferry_test(absence_test SOURCES $<TARGET_OBJECTS:ferry_absence_simulator> LIBRARIES ferry_internals)

plant_bug(a_doubt_that_takes_any_file_for_its_own ferry_absence_simulator *Absence*BothEdit*
  fsapi/backends/store/planner/doubts.cpp
  "time_since_epoch()) > 0" "time_since_epoch()) >= 0"
  "an edit at home was lost")
