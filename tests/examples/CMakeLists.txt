if(NOT FERRY_BUILD_EXAMPLES)
  return()
endif()

ferry_test(imaging_test SOURCES codec_test.cpp operations_test.cpp LIBRARIES photo_imaging)
