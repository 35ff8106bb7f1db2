add_subdirectory(photo)

add_executable(ferry-travel-log travel_log.cpp)
target_link_libraries(ferry-travel-log PRIVATE Ferry::ferry)

add_library(ferry_folder_store MODULE folder_store.cpp)
target_link_libraries(ferry_folder_store PRIVATE Ferry::ferry)
