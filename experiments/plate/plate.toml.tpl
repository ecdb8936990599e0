# N, mm and MPa
width = {{width}}
thickness = {{thickness}}
hole = {{hole}}
load = {{load}}
strength = {{strength}}
