pkg_check_modules(ZeroMQ REQUIRED libzmq)
pkg_check_modules(Sodium REQUIRED libsodium)
find_library(CAF_CORE_LIBRARY caf_core REQUIRED)
find_path(MSGPACK_INCLUDE_DIR msgpack.hpp REQUIRED)

add_library(ferry_actors OBJECT
  anchors.cpp api.cpp runtime.cpp runtime_effects.cpp task_shutdown.cpp
  directory/ordering.cpp directory/outbox.cpp directory/router.cpp
  directory/home/journal.cpp directory/home/letters.cpp directory/home/moves.cpp
  directory/home/pools.cpp directory/home/recovery.cpp directory/host/stays.cpp
  directory/host/turns.cpp directory/pool/attached.cpp directory/pool/detached.cpp
  directory/pool/tenants.cpp directory/pool/ward.cpp
  hosting/alarm_clock.cpp hosting/cell.cpp hosting/effort.cpp hosting/elastic_pool.cpp
  hosting/registry.cpp hosting/spinner.cpp hosting/stage.cpp
  identity/keys.cpp identity/roster.cpp identity/token.cpp
  link/channels.cpp link/link.cpp
  net/endpoint.cpp net/pairing.cpp net/resolver.cpp net/sockets.cpp net/transport.cpp
  recovery/archive.cpp recovery/journal_queue.cpp recovery/layers.cpp recovery/orphans.cpp
  wire/codec.cpp wire/frames.cpp wire/message_pack.cpp wire/packet.cpp)
target_include_directories(ferry_actors PUBLIC include)
target_include_directories(ferry_actors SYSTEM PUBLIC ${MSGPACK_INCLUDE_DIR})
target_compile_definitions(ferry_actors PUBLIC MSGPACK_NO_BOOST)
target_link_libraries(ferry_actors
  PUBLIC ferry_persistence
  PRIVATE ${CAF_CORE_LIBRARY} ${ZeroMQ_LINK_LIBRARIES} ${Sodium_LINK_LIBRARIES} ${CMAKE_DL_LIBS})
ferry_precompile(ferry_actors wire/frames.hpp)
