add_subdirectory(imaging)

add_library(ferry_photo SHARED core_queue.cpp enhancer.cpp order.cpp)
target_include_directories(ferry_photo PUBLIC ${PROJECT_SOURCE_DIR}/examples)
target_include_directories(ferry_photo SYSTEM PUBLIC ${OPENCV_INCLUDE_DIR})
target_link_libraries(ferry_photo
  PUBLIC ferry ${OPENCV_core}
  PRIVATE photo_imaging ${CMAKE_DL_LIBS})

find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
file(GLOB sources CONFIGURE_DEPENDS program/*.cpp)
add_executable(ferry-photo ${sources})
target_link_libraries(ferry-photo
  PRIVATE ferry_photo CLI11::CLI11 nlohmann_json::nlohmann_json fmt::fmt sodium Threads::Threads)
target_compile_definitions(ferry-photo PRIVATE FERRY_VERSION="${PROJECT_VERSION}")
# Optimising these two libraries takes far longer than it could ever save.
set_source_files_properties(program/options.cpp program/report.cpp PROPERTIES COMPILE_OPTIONS -O0)
add_dependencies(ferry-photo ferry-cli)
