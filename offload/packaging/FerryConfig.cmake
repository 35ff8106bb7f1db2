# Defines Ferry::ferry, the library, and Ferry::ferry-cli, the command.
find_path(Ferry_MSGPACK_INCLUDE_DIR msgpack.hpp)
if(NOT Ferry_MSGPACK_INCLUDE_DIR)
  set(Ferry_FOUND FALSE)
  set(Ferry_NOT_FOUND_MESSAGE "Ferry's headers need msgpack.hpp (install libmsgpack-cxx-dev)")
  return()
endif()
include(${CMAKE_CURRENT_LIST_DIR}/FerryTargets.cmake)
set_property(TARGET Ferry::ferry APPEND PROPERTY
  INTERFACE_INCLUDE_DIRECTORIES ${Ferry_MSGPACK_INCLUDE_DIR})
