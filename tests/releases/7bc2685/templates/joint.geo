// Two blocks that share a face, in metres.
SetFactory("OpenCASCADE");
length = 0.01;
height = 0.004;
Rectangle(1) = {0, 0, 0, length, height};
Rectangle(2) = {length, 0, 0, length, height};
Coherence;

Physical Surface("steel") = {1};
Physical Surface("aluminium") = {2};
