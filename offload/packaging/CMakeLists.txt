include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

# Everything finds the rest by a relative path, so an installed tree can be moved.
file(RELATIVE_PATH bin_to_lib ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
set_target_properties(ferry-cli PROPERTIES INSTALL_RPATH $ORIGIN/${bin_to_lib})
set_target_properties(ferry PROPERTIES INSTALL_RPATH $ORIGIN)

set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME ferry)
set(share ${CMAKE_INSTALL_DATADIR})
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/Ferry)

install(TARGETS ferry ferry-cli EXPORT FerryTargets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(TARGETS ferry-launch ferry_http ferry_worker DESTINATION ${CMAKE_INSTALL_LIBDIR}/ferry)
if(TARGET ferry_preload)
  install(TARGETS ferry_preload DESTINATION ${CMAKE_INSTALL_LIBDIR}/ferry)
endif()
foreach(layer persistence actors fsapi offload)
  install(DIRECTORY ${PROJECT_SOURCE_DIR}/${layer}/include/ferry TYPE INCLUDE)
endforeach()

install(EXPORT FerryTargets NAMESPACE Ferry:: DESTINATION ${package_dir})
write_basic_package_version_file(FerryConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES FerryConfig.cmake ${CMAKE_CURRENT_BINARY_DIR}/FerryConfigVersion.cmake
  DESTINATION ${package_dir})

install(FILES ferry.bash DESTINATION ${share}/bash-completion/completions RENAME ferry)
install(FILES ferry.zsh DESTINATION ${share}/zsh/vendor-completions RENAME _ferry)
install(FILES ferry.fish DESTINATION ${share}/fish/vendor_completions.d)
install(FILES ${PROJECT_SOURCE_DIR}/README.md DESTINATION ${share}/doc/ferry)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs DESTINATION ${share}/doc/ferry)

# The unit names the program by its whole path, and the prefix is only known when installing.
install(CODE "
  cmake_path(ABSOLUTE_PATH CMAKE_INSTALL_PREFIX OUTPUT_VARIABLE program)
  cmake_path(APPEND program \"${CMAKE_INSTALL_BINDIR}\" ferry)
  configure_file(\"${CMAKE_CURRENT_SOURCE_DIR}/ferry.service.in\"
    \"${CMAKE_CURRENT_BINARY_DIR}/ferry.service\" @ONLY)")
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/ferry.service DESTINATION ${share}/systemd/user)

if(FERRY_BUILD_EXAMPLES)
  set_target_properties(ferry-photo PROPERTIES INSTALL_RPATH $ORIGIN/${bin_to_lib})
  set_target_properties(ferry_photo PROPERTIES INSTALL_RPATH $ORIGIN)
  install(TARGETS ferry-photo ferry_photo COMPONENT photo)
endif()

if(NOT PROJECT_IS_TOP_LEVEL)
  return()
endif()

# Two packages, so that only the photo enhancer brings OpenCV.
set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_NAME ferry)
set(CPACK_PACKAGE_CONTACT "The Ferry maintainers")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "moves running tasks between machines, with their open files")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION net)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS_PRIVATE_DIRS ${CMAKE_LIBRARY_OUTPUT_DIRECTORY})
if(FERRY_TRIPLET)
  list(APPEND CPACK_DEBIAN_PACKAGE_SHLIBDEPS_PRIVATE_DIRS ${CMAKE_SYSROOT}/lib/${FERRY_TRIPLET}
    ${CMAKE_SYSROOT}/usr/lib/${FERRY_TRIPLET} ${CMAKE_SYSROOT}/usr/lib)
  execute_process(COMMAND dpkg-architecture --host-type ${FERRY_TRIPLET} --query DEB_HOST_ARCH
    OUTPUT_VARIABLE CPACK_DEBIAN_PACKAGE_ARCHITECTURE OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
set(CPACK_DEBIAN_FERRY_PACKAGE_NAME ferry)
set(CPACK_DEBIAN_FERRY_DESCRIPTION "The ferry command, and the C++ library with its headers.")
# A device that only runs apps needs none of these: the first brings Boost for compiling them, and
# the others are for stores, mounts and asking the system's services.
set(CPACK_DEBIAN_FERRY_PACKAGE_RECOMMENDS
  "libmsgpack-cxx-dev, ca-certificates, libcurl4t64 | libcurl4, fuse3, libsystemd0")
set(CPACK_DEBIAN_FERRY_PACKAGE_SUGGESTS rclone)
set(CPACK_DEBIAN_FERRY_PACKAGE_CONTROL_EXTRA ${CMAKE_CURRENT_SOURCE_DIR}/triggers)
set(CPACK_DEBIAN_PHOTO_PACKAGE_NAME ferry-photo)
set(CPACK_DEBIAN_PHOTO_DESCRIPTION "A photo enhancer that does its work on another Ferry node.")
# From Debian 13 on, libheif's decoders are packages of their own.
set(CPACK_DEBIAN_PHOTO_PACKAGE_RECOMMENDS "libheif-plugin-libde265, libheif-plugin-dav1d")
set(CPACK_DEBIAN_PHOTO_PACKAGE_DEPENDS "ferry (= ${PROJECT_VERSION})")
include(CPack)
