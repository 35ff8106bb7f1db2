# Debian ships OpenCV's CMake files only with all of its modules, which are far more than needed.
find_path(OPENCV_INCLUDE_DIR opencv2/imgproc.hpp PATH_SUFFIXES opencv4 REQUIRED)
foreach(module core imgproc)
  find_library(OPENCV_${module} opencv_${module} REQUIRED)
endforeach()
pkg_check_modules(Formats REQUIRED IMPORTED_TARGET
  exiv2 libheif>=1.13 libjpeg libpng libraw_r libtiff-4>=4.5 libwebpdemux libwebpmux stb)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
add_library(photo_imaging STATIC ${sources})
target_include_directories(photo_imaging PUBLIC ${PROJECT_SOURCE_DIR}/examples)
target_include_directories(photo_imaging SYSTEM PUBLIC ${OPENCV_INCLUDE_DIR})
target_link_libraries(photo_imaging
  PUBLIC ${OPENCV_core}
  PRIVATE ${OPENCV_imgproc} PkgConfig::Formats fmt::fmt)
# exiv2 0.27 returns std::auto_ptr.
set_source_files_properties(tiff_tags.cpp xmp.cpp PROPERTIES COMPILE_OPTIONS -Wno-deprecated-declarations)
# At -O2 GCC keeps the loops over a pixel's three channels, which is much slower.
set_source_files_properties(filters.cpp palette.cpp tones.cpp formats/raw.cpp PROPERTIES COMPILE_OPTIONS -O3)
