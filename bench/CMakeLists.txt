add_library(ferry_shaper STATIC shaper.cpp)
target_link_libraries(ferry_shaper PUBLIC ferry_internals)

add_library(ferry_traces STATIC traces/strace.cpp traces/trace.cpp)
target_link_libraries(ferry_traces PUBLIC ferry_internals)
target_compile_definitions(ferry_traces
  PUBLIC FERRY_RECORDINGS="${CMAKE_CURRENT_SOURCE_DIR}/recordings")

add_library(ferry_bench_nodes SHARED nodes.cpp calls/actors.cpp)
target_link_libraries(ferry_bench_nodes PUBLIC ferry_internals PRIVATE ferry_shaper)

add_executable(ferry-bench-echo calls/echo.cpp)
target_link_libraries(ferry-bench-echo PRIVATE ferry_internals zmq)
set_target_properties(ferry-bench-echo PROPERTIES RUNTIME_OUTPUT_DIRECTORY .)

add_executable(ferry-bench-app calls/small_app.cpp)
target_link_libraries(ferry-bench-app PRIVATE ferry)
target_link_options(ferry-bench-app PRIVATE -s)
set_target_properties(ferry-bench-app PROPERTIES RUNTIME_OUTPUT_DIRECTORY .)

add_executable(ferry-bench-smallest device/smallest_app.cpp)
target_link_libraries(ferry-bench-smallest PRIVATE ferry)
target_link_options(ferry-bench-smallest PRIVATE -s)
set_target_properties(ferry-bench-smallest PROPERTIES RUNTIME_OUTPUT_DIRECTORY .)

add_executable(ferry-bench-detached offload/detached_app.cpp)
target_link_libraries(ferry-bench-detached PRIVATE ferry_test_actors)
set_target_properties(ferry-bench-detached PROPERTIES RUNTIME_OUTPUT_DIRECTORY .)

add_executable(ferry-bench files.cpp idle.cpp main.cpp pool.cpp remote.cpp
  calls/bare_caf.cpp calls/calls.cpp calls/code.cpp calls/functions.cpp calls/peers.cpp
  device/device.cpp locker/coding.cpp locker/opens.cpp memory/memory.cpp memory/prediction.cpp
  consistency/consistency.cpp consistency/plot.cpp consistency/replay.cpp
  mount/build.cpp mount/mount.cpp offload/absence.cpp offload/offload.cpp offload/recovery.cpp
  transfer/transfer.cpp)
# It starts the tests' servers, which say through GoogleTest what they need.
find_package(GTest REQUIRED)
target_link_libraries(ferry-bench
  PRIVATE ferry_bench_nodes ferry_photo ferry_traces isal sodium zmq caf_core GTest::gtest)
target_compile_definitions(ferry-bench PRIVATE
  FERRY_PROGRAM="$<TARGET_FILE:ferry-cli>" FERRY_BENCH_NODES="$<TARGET_FILE:ferry_bench_nodes>"
  FERRY_PHOTO="$<TARGET_FILE:ferry-photo>" FERRY_PHOTO_LIBRARY="$<TARGET_FILE:ferry_photo>"
  FERRY_TEST_APP="$<TARGET_FILE:ferry-test-app>" FERRY_TEST_ACTORS="$<TARGET_FILE:ferry_test_actors>"
  FERRY_BENCH_ECHO="$<TARGET_FILE:ferry-bench-echo>" FERRY_BENCH_SOURCES="${CMAKE_CURRENT_SOURCE_DIR}"
  FERRY_SQL="$<TARGET_FILE:ferry-sql>" FERRY_BENCH_APP="$<TARGET_FILE:ferry-bench-app>"
  FERRY_BENCH_DETACHED="$<TARGET_FILE:ferry-bench-detached>"
  FERRY_BENCH_SMALLEST="$<TARGET_FILE:ferry-bench-smallest>"
  FERRY_TEST_SERVERS="${PROJECT_SOURCE_DIR}/tests/support/servers")
add_dependencies(ferry-bench ferry-bench-app ferry-bench-echo ferry-cli ferry-photo ferry-sql
  ferry-bench-detached ferry-bench-smallest ferry-test-app)

# Nothing in these is timed, and they compile in half the time without optimisation.
set_source_files_properties(idle.cpp main.cpp calls/functions.cpp consistency/consistency.cpp consistency/plot.cpp
  locker/opens.cpp mount/build.cpp mount/mount.cpp offload/offload.cpp offload/recovery.cpp pool.cpp remote.cpp
  device/device.cpp offload/absence.cpp transfer/transfer.cpp PROPERTIES COMPILE_OPTIONS -O0)
