ferry_test(actors_test
  SOURCES activation_test.cpp background_test.cpp codec_test.cpp identity_test.cpp
  LIBRARIES ferry_internals)
