// usage: ferry-test-plain FOLDER
//
// A program that knows nothing of Ferry. It copies FOLDER/input to FOLDER/made/copy, and prints
// each regular file below FOLDER with its size.
#include <filesystem>
#include <fstream>
#include <iostream>

int main(int /*count*/, char** arguments) try {
  namespace fs = std::filesystem;
  const fs::path folder = arguments[1];
  fs::create_directory(folder / "made");
  std::ofstream(folder / "part") << std::ifstream(folder / "input").rdbuf();
  fs::rename(folder / "part", folder / "made/copy");
  for (const auto& entry : fs::recursive_directory_iterator(folder)) {
    if (entry.is_regular_file())
      std::cout << entry.path().filename().string() << ' ' << entry.file_size() << '\n';
  }
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
