// The colour factor: the twin of colours.py's ColourMap.apply. Each block takes one row of RGB.

struct ColourMap {
  int matrix[3][3], bias[3];
};

KERNEL map_colours(unsigned char* pixels, int width, ColourMap map) {
  for (int x = threadIdx.x; x < width; x += THREADS) {
    unsigned char* pixel = pixels + 3 * ((long long)blockIdx.x * width + x);
    const int red = pixel[0], green = pixel[1], blue = pixel[2];
#pragma unroll
    for (int c = 0; c < 3; ++c) {
      const int sum = map.matrix[c][0] * red + map.matrix[c][1] * green + map.matrix[c][2] * blue;
      const int level = (sum + map.bias[c]) >> MAP_BITS;
      pixel[c] = level < 0 ? 0 : level > 255 ? 255 : level;
    }
  }
}
