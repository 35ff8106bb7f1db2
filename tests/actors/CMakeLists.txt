ferry_test(actors_test SOURCES codec_test.cpp identity_test.cpp LIBRARIES ferry_internals)
