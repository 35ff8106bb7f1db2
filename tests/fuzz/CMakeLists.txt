add_executable(ferry-fuzz-corpus frame_fuzzer.cpp write_corpus.cpp)
target_link_libraries(ferry-fuzz-corpus PRIVATE ferry_internals)
set_target_properties(ferry-fuzz-corpus PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
add_test(NAME Fuzzer.TakesItsOwnCorpus COMMAND ferry-fuzz-corpus ${PROJECT_BINARY_DIR}/corpus)

# libFuzzer needs Clang, whatever builds the rest.
set(decoder actors/link/channels.cpp actors/wire/codec.cpp actors/wire/frames.cpp
  actors/wire/message_pack.cpp actors/wire/packet.cpp persistence/base/error.cpp)
add_custom_target(ferry-fuzzer
  COMMAND clang++-19 -std=c++20 -O1 -g -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all
    -DMSGPACK_NO_BOOST -I. -Iactors/include -Ipersistence/include
    tests/fuzz/frame_fuzzer.cpp ${decoder} -lfmt -o ${PROJECT_BINARY_DIR}/tests/bin/ferry-fuzzer
  COMMAND ferry-fuzz-corpus ${PROJECT_BINARY_DIR}/corpus
  WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
