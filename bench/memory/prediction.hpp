#pragma once

#include "bench/report.hpp"

namespace ferry::bench {

void measure_prediction(Report& report);

}  // namespace ferry::bench
