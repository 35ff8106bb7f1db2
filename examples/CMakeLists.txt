add_subdirectory(photo)

add_executable(ferry-travel-log travel_log.cpp)
target_link_libraries(ferry-travel-log PRIVATE Ferry::ferry)
