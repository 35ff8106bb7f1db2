cmake_minimum_required(VERSION 3.25)
project(Ferry VERSION 0.2.0 LANGUAGES CXX)

option(FERRY_BUILD_EXAMPLES "Build the examples, which need OpenCV and SQLite" ${PROJECT_IS_TOP_LEVEL})
include(CMakeDependentOption)
cmake_dependent_option(FERRY_BUILD_TESTS "Build the tests and benchmarks" ${PROJECT_IS_TOP_LEVEL}
  FERRY_BUILD_EXAMPLES OFF)
option(FERRY_INSTALL "Add rules to install Ferry" ON)
option(FERRY_WERROR "Treat warnings as errors" OFF)
set(FERRY_SANITIZE "" CACHE STRING "What to give -fsanitize, such as address,undefined or thread")

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)
set(CMAKE_ARCHIVE_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

# With no build type: optimised, with assertions and enough debug data for a stack trace.
if(FERRY_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=${FERRY_SANITIZE} -fno-sanitize-recover=all
    -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${FERRY_SANITIZE})
elseif(NOT CMAKE_BUILD_TYPE)
  add_compile_options(-O2 -g1)
endif()
add_compile_options(-Wall -Wextra -fno-semantic-interposition $<$<BOOL:${FERRY_WERROR}>:-Werror>)
add_compile_definitions(_FILE_OFFSET_BITS=64)
# Sites name the fields that they set and leave the rest at their defaults. GCC 12 also reports
# overlaps that cannot happen in std::string (GCC bug 105329).
add_compile_options(-Wno-missing-field-initializers $<$<CXX_COMPILER_ID:GNU>:-Wno-restrict>)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(arm|aarch64)")
  # Without these, GCC remarks on calling conventions that changed in GCC 7 and 10, and fuses
  # multiplications with additions, which then round otherwise than on x86-64.
  add_compile_options(-Wno-psabi -ffp-contract=off)
endif()

# GCC spends up to a fifth of its time collecting garbage. With 2 GiB for each core, it need not.
cmake_host_system_information(RESULT memory_mib QUERY TOTAL_PHYSICAL_MEMORY)
cmake_host_system_information(RESULT cores QUERY NUMBER_OF_LOGICAL_CORES)
math(EXPR ample_mib "2048 * ${cores}")
if(memory_mib GREATER ample_mib)
  add_compile_options($<$<CXX_COMPILER_ID:GNU>:--param=ggc-min-heapsize=1048576>)
endif()

# For what runs inside other people's programs, where a sanitizer's runtime cannot.
function(ferry_without_sanitizers target)
  target_compile_options(${target} PRIVATE -O2 -fno-sanitize=all)
  target_link_options(${target} PRIVATE -fno-sanitize=all)
endfunction()

# ferry_precompile(TARGET HEADER...) adds the standard headers that most files use.
function(ferry_precompile target)
  target_precompile_headers(${target} PRIVATE <algorithm> <chrono> <condition_variable> <filesystem>
    <functional> <future> <list> <map> <set> <thread> <variant> <fmt/core.h> <tl/expected.hpp> ${ARGN})
endfunction()

find_program(CCACHE ccache)
if(CCACHE AND PROJECT_IS_TOP_LEVEL)
  # With these it caches what uses a precompiled header too.
  set(CMAKE_CXX_COMPILER_LAUNCHER env CCACHE_SLOPPINESS=pch_defines,time_macros ${CCACHE})
  add_compile_options($<$<CXX_COMPILER_ID:GNU>:-fpch-preprocess>)
endif()
find_program(MOLD mold)
if(MOLD AND PROJECT_IS_TOP_LEVEL AND NOT CMAKE_CROSSCOMPILING)
  add_link_options(-fuse-ld=mold)
endif()

if(FERRY_TRIPLET)
  # offload/packaging/cross/toolchain.cmake is in use.
  configure_file(offload/packaging/cross/run.in run @ONLY)
  set(CMAKE_CROSSCOMPILING_EMULATOR ${PROJECT_BINARY_DIR}/run)
endif()

find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(fmt REQUIRED)
find_package(spdlog REQUIRED)
find_package(tl-expected REQUIRED)

add_subdirectory(persistence)
add_subdirectory(actors)
add_subdirectory(fsapi)
add_subdirectory(offload)

if(FERRY_BUILD_EXAMPLES)
  add_subdirectory(examples)
endif()
if(FERRY_INSTALL)
  add_subdirectory(offload/packaging)
endif()
if(FERRY_BUILD_TESTS)
  enable_testing()
  add_subdirectory(bench)
  add_subdirectory(tests)
elseif(FERRY_TRIPLET)
  add_subdirectory(tests/arm)
endif()
