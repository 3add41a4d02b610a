#pragma once

#include "model/model.h"

/* For callers that have checked their rows themselves. */
void meter_add_row(sumopt_meter *meter, struct row row, double label, double weight);
