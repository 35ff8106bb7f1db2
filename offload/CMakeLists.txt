find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(tomlplusplus REQUIRED)
pkg_check_modules(Httplib REQUIRED IMPORTED_TARGET cpp-httplib)
pkg_check_modules(Elf REQUIRED libelf)
pkg_check_modules(Seccomp REQUIRED libseccomp)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
file(GLOB cli_sources CONFIGURE_DEPENDS cli/*.cpp)
file(GLOB launch_sources CONFIGURE_DEPENDS launcher/launch/*.cpp)
file(GLOB entry_sources CONFIGURE_DEPENDS workers/entry/*.cpp)
list(REMOVE_ITEM sources ${cli_sources} ${launch_sources} ${entry_sources})
list(FILTER sources EXCLUDE REGEX /status/http/)

add_library(ferry_offload OBJECT ${sources})
target_include_directories(ferry_offload PUBLIC include)
target_compile_definitions(ferry_offload PRIVATE FERRY_VERSION="${PROJECT_VERSION}"
  FERRY_SONAME="libferry.so.${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}")
target_link_libraries(ferry_offload
  PUBLIC ferry_fsapi
  PRIVATE nlohmann_json::nlohmann_json tomlplusplus::tomlplusplus ${Elf_LINK_LIBRARIES})
ferry_precompile(ferry_offload ../fsapi/service/file_service.hpp)

# One shared library, so that a program and the actors that it loads see one table of types.
add_library(ferry SHARED)
add_library(Ferry::ferry ALIAS ferry)
target_link_libraries(ferry PRIVATE ferry_persistence ferry_actors ferry_fsapi ferry_offload)
target_link_options(ferry PRIVATE LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/libferry.map
  LINKER:--gc-sections)
set_target_properties(ferry PROPERTIES LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/libferry.map)
# Templates in the public headers reach into it, so each minor version has an ABI of its own.
set_target_properties(ferry PROPERTIES
  VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
foreach(layer persistence actors fsapi offload)
  target_include_directories(ferry PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/${layer}/include>)
endforeach()
target_include_directories(ferry SYSTEM PUBLIC $<BUILD_INTERFACE:${MSGPACK_INCLUDE_DIR}>)
target_compile_definitions(ferry PUBLIC MSGPACK_NO_BOOST)
target_compile_features(ferry PUBLIC cxx_std_20)

# For the project's own programs and tests, which also use what is under ferry::detail.
add_library(ferry_internals INTERFACE)
target_include_directories(ferry_internals INTERFACE ${PROJECT_SOURCE_DIR})
target_link_libraries(ferry_internals INTERFACE ferry fmt::fmt tl::expected Threads::Threads)

add_executable(ferry-launch ${launch_sources})
target_include_directories(ferry-launch PRIVATE ${PROJECT_SOURCE_DIR} ../persistence/include)
set_target_properties(ferry-launch PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_LIBRARY_OUTPUT_DIRECTORY})
target_link_libraries(ferry-launch PRIVATE ${Seccomp_LINK_LIBRARIES})
ferry_without_sanitizers(ferry-launch)
add_dependencies(ferry ferry-launch)

# It is not linked to libferry.so, which every program that it is loaded into has.
add_library(ferry_worker MODULE ${entry_sources})
target_include_directories(ferry_worker PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(ferry_worker PRIVATE ${CMAKE_DL_LIBS})
ferry_without_sanitizers(ferry_worker)
add_dependencies(ferry ferry_worker)

add_library(ferry_http MODULE status/http/http_server.cpp)
target_include_directories(ferry_http PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(ferry_http PRIVATE PkgConfig::Httplib)
add_dependencies(ferry ferry_http)

if(TARGET ferry_preload)
  add_dependencies(ferry ferry_preload)
endif()

add_executable(ferry-cli ${cli_sources})
set_target_properties(ferry-cli PROPERTIES OUTPUT_NAME ferry)
target_compile_definitions(ferry-cli PRIVATE FERRY_VERSION="${PROJECT_VERSION}")
target_link_libraries(ferry-cli PRIVATE ferry_internals CLI11::CLI11 nlohmann_json::nlohmann_json)
