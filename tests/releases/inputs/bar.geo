// A strip of length 1 and width 0.2. Its right end has no name, so it is free and insulated.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.2};
Physical Surface("body") = {1};
Physical Curve("hot") = {4};
Physical Curve("sides") = {1, 3};
