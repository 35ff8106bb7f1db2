// msgpack-cxx, in a way that needs no compiler flag. By default it asks for Boost.
#pragma once

#if !defined(MSGPACK_NO_BOOST) && !__has_include(<boost/version.hpp>)
#define MSGPACK_NO_BOOST
#endif

#include <msgpack.hpp>  // IWYU pragma: export
