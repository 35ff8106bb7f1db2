# Cross-builds with Debian's compiler for FERRY_TRIPLET, such as aarch64-linux-gnu, against the
# packages that the script `sysroot` has unpacked into CMAKE_SYSROOT.
set(CMAKE_TRY_COMPILE_PLATFORM_VARIABLES FERRY_TRIPLET)
set(CMAKE_SYSTEM_NAME Linux)
string(REGEX MATCH "^[^-]+" CMAKE_SYSTEM_PROCESSOR ${FERRY_TRIPLET})
set(CMAKE_CXX_COMPILER ${FERRY_TRIPLET}-g++)
set(CMAKE_LIBRARY_ARCHITECTURE ${FERRY_TRIPLET})

set(CMAKE_FIND_ROOT_PATH_MODE_PROGRAM NEVER)
foreach(kind LIBRARY INCLUDE PACKAGE)
  set(CMAKE_FIND_ROOT_PATH_MODE_${kind} ONLY)
endforeach()
set(ENV{PKG_CONFIG_SYSROOT_DIR} ${CMAKE_SYSROOT})
set(ENV{PKG_CONFIG_LIBDIR}
  ${CMAKE_SYSROOT}/usr/lib/${FERRY_TRIPLET}/pkgconfig:${CMAKE_SYSROOT}/usr/share/pkgconfig)

# The linker looks there for the libraries that libraries need.
foreach(kind EXE SHARED MODULE)
  set(CMAKE_${kind}_LINKER_FLAGS_INIT
    -Wl,-rpath-link,${CMAKE_SYSROOT}/usr/lib/${FERRY_TRIPLET}:${CMAKE_SYSROOT}/usr/lib)
endforeach()
