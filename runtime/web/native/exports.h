#pragma once

// A function that src/machine.mjs calls.
#define TDNET_EXPORT(name) extern "C" __attribute__((export_name(#name))) auto name
