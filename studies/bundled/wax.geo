// A strip through a deep block, in metres. Its long sides are insulated.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.15, 0.002};

Physical Surface("wax") = {1};
Physical Curve("wall") = {4};
