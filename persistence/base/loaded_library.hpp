#pragma once

#include <dlfcn.h>

#include <string>

#include "ferry/error.hpp"

namespace ferry::detail {

/// A shared library that is loaded when it is first needed, so that a program which never needs it
/// neither maps it nor has to have it installed. It stays loaded. Failures throw.
class LoadedLibrary {
 public:
  /// Converts to a pointer to any function.
  struct Symbol {
    void* address;

    template <class Function>
    operator Function*() const {  // NOLINT(google-explicit-constructor)
      return reinterpret_cast<Function*>(address);
    }
  };

  /// `advice` tells the user what to do if the library is missing.
  LoadedLibrary(const std::string& name, const std::string& advice)
      : handle_(::dlopen(name.c_str(), RTLD_LAZY)) {
    if (handle_ == nullptr)
      throw Error(Errc::not_found, std::string(::dlerror()) + " (" + advice + ")", ELIBACC);
  }

  [[nodiscard]] Symbol find(const char* name) const {
    if (void* address = ::dlsym(handle_, name)) return {address};
    throw Error(Errc::version_mismatch, std::string(::dlerror()) + " (upgrade it)", ELIBBAD);
  }

 private:
  void* handle_;
};

}  // namespace ferry::detail

/// Declares the member `name` of a struct that has a LoadedLibrary called `library`. It points to
/// that library's function `prefix` + `name`.
// NOLINTNEXTLINE(bugprone-macro-parentheses): `name` is being declared
#define FERRY_IMPORT(prefix, name) decltype(&::prefix##name) name = library.find(#prefix #name)
