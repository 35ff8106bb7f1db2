add_subdirectory(photo)
