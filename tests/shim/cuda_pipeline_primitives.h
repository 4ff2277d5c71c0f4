#pragma once  // see cuda_runtime.h
