pkg_check_modules(ZeroMQ REQUIRED libzmq)
pkg_check_modules(Sodium REQUIRED libsodium)
find_library(CAF_CORE_LIBRARY caf_core REQUIRED)
find_path(MSGPACK_INCLUDE_DIR msgpack.hpp REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
add_library(ferry_actors OBJECT ${sources})
target_include_directories(ferry_actors PUBLIC include)
target_include_directories(ferry_actors SYSTEM PUBLIC ${MSGPACK_INCLUDE_DIR})
target_compile_definitions(ferry_actors PUBLIC MSGPACK_NO_BOOST)
target_link_libraries(ferry_actors
  PUBLIC ferry_persistence
  PRIVATE ${CAF_CORE_LIBRARY} ${ZeroMQ_LINK_LIBRARIES} ${Sodium_LINK_LIBRARIES} ${CMAKE_DL_LIBS})
ferry_precompile(ferry_actors wire/frames.hpp)
