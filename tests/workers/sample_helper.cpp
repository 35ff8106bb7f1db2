extern "C" int sample_edition() { return EDITION; }
