# Debian ships OpenCV's CMake files only with all of its modules, which are far more than needed.
find_path(OPENCV_INCLUDE_DIR opencv2/imgcodecs.hpp PATH_SUFFIXES opencv4 REQUIRED)
foreach(module core imgproc imgcodecs)
  find_library(OPENCV_${module} opencv_${module} REQUIRED)
endforeach()
pkg_check_modules(Exiv2 REQUIRED IMPORTED_TARGET exiv2)
find_package(ZLIB REQUIRED)

add_library(photo_imaging STATIC
  codec.cpp filters.cpp metadata.cpp palette.cpp survey.cpp watermark.cpp
  formats/bmp.cpp formats/jpeg.cpp formats/png.cpp formats/tiff.cpp formats/webp.cpp)
target_include_directories(photo_imaging PUBLIC ${PROJECT_SOURCE_DIR}/examples)
target_include_directories(photo_imaging SYSTEM PUBLIC ${OPENCV_INCLUDE_DIR})
target_link_libraries(photo_imaging
  PUBLIC ${OPENCV_core}
  PRIVATE ${OPENCV_imgproc} ${OPENCV_imgcodecs} PkgConfig::Exiv2 ZLIB::ZLIB fmt::fmt)
# exiv2 0.27 returns std::auto_ptr.
set_source_files_properties(metadata.cpp PROPERTIES COMPILE_OPTIONS -Wno-deprecated-declarations)
# At -O2 GCC keeps the loops over a pixel's three channels, which is much slower.
set_source_files_properties(filters.cpp palette.cpp PROPERTIES COMPILE_OPTIONS -O3)
