// A section through the block, in metres. The fibres run along y.
SetFactory("OpenCASCADE");
side = 0.05;
Rectangle(1) = {0, 0, 0, side, side};

Physical Surface("block") = {1};
Physical Curve("heated") = {1, 4};
