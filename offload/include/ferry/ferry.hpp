// All of Ferry's API.
#pragma once

#include "ferry/actor.hpp"
#include "ferry/directory.hpp"
#include "ferry/error.hpp"
#include "ferry/file.hpp"
#include "ferry/file_stream.hpp"
#include "ferry/function.hpp"
#include "ferry/node.hpp"
#include "ferry/placement.hpp"
#include "ferry/printable.hpp"
