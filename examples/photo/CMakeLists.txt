add_subdirectory(imaging)
