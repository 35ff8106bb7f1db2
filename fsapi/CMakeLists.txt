pkg_check_modules(Hashes REQUIRED libxxhash libsodium)
pkg_check_modules(Fuse REQUIRED IMPORTED_TARGET fuse3)
pkg_check_modules(Systemd REQUIRED libsystemd>=241) # For its headers. It is loaded at its first use.

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX /preload/library/)
add_library(ferry_fsapi OBJECT ${sources})
target_include_directories(ferry_fsapi PUBLIC include)
target_link_libraries(ferry_fsapi PUBLIC ferry_actors PRIVATE ${Hashes_LINK_LIBRARIES} PkgConfig::Fuse)
ferry_precompile(ferry_fsapi ../actors/runtime/runtime.hpp)

# It gives the 64-bit forms of libc's functions the same code as the plain ones.
if(CMAKE_SIZEOF_VOID_P EQUAL 8)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS frontends/preload/library/*.cpp)
  add_library(ferry_preload MODULE ${sources})
  target_include_directories(ferry_preload PRIVATE ${PROJECT_SOURCE_DIR} ../persistence/include)
  # Unwind tables stay, so that a thread can be cancelled inside it.
  target_compile_options(ferry_preload PRIVATE -fvisibility=hidden -fno-exceptions -fno-rtti
    -fno-threadsafe-statics -fasynchronous-unwind-tables -U_FORTIFY_SOURCE)
  target_link_options(ferry_preload PRIVATE LINKER:--as-needed LINKER:--no-undefined)
  ferry_without_sanitizers(ferry_preload)
endif()
