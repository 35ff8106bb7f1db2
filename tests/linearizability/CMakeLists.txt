find_package(nlohmann_json REQUIRED)
ferry_test(linearizability_test SOURCES checker_test.cpp three_nodes_test.cpp trees_test.cpp
  LIBRARIES ferry_internals nlohmann_json::nlohmann_json)
