// A thin sheet, in metres, with the origin in its middle.
SetFactory("OpenCASCADE");
side = 0.1;
Rectangle(1) = {-side / 2, -side / 2, 0, side, side};

Physical Surface("sheet") = {1};
