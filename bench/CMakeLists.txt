add_library(ferry_shaper STATIC shaper.cpp)
target_link_libraries(ferry_shaper PUBLIC ferry_internals)
