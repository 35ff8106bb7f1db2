add_subdirectory(photo)

add_executable(ferry-travel-log travel_log.cpp)
target_link_libraries(ferry-travel-log PRIVATE Ferry::ferry)

add_executable(ferry-search search.cpp)
target_link_libraries(ferry-search PRIVATE Ferry::ferry)

find_package(SQLite3 REQUIRED)
add_executable(ferry-sql sql.cpp)
target_link_libraries(ferry-sql PRIVATE Ferry::ferry SQLite::SQLite3)

add_library(ferry_folder_store MODULE folder_store.cpp)
target_link_libraries(ferry_folder_store PRIVATE Ferry::ferry)
