// The outline of the specimen, in metres. This file is a gmsh script.
SetFactory("OpenCASCADE");
length = 0.2;
width = 0.05;
Rectangle(1) = {0, 0, 0, length, width};

// The study refers to boundaries by these names.
Physical Surface("bar") = {1};
Physical Curve("bottom") = {1};
Physical Curve("tip") = {2};
Physical Curve("top") = {3};
Physical Curve("root") = {4};
