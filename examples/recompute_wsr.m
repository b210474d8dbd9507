function wsr = recompute_wsr(case_file, solution_file)
% Each drop's weighted sum rate, from a case in path form and its solution. MATLAB or GNU Octave.
%   python solve.py format=mat save_case=true out=run
%   wsr = recompute_wsr('run/case.mat', 'run/fim.mat')
c = load(case_file);
s = load(solution_file);
R = 1;  % antennas per user; their axis comes before the last
if isfield(c, 'user_antennas')
    R = double(c.user_antennas);
end
[B, L, K, P] = deal(size(s.W, 1), size(s.W, 2), size(s.W, 3), size(c.out_azimuth, 4));
M = numel(s.W) / (B * L * K * R);
W = reshape(s.W, B, L, K, R, M);
direct = reshape(c.direct, B, L, L, K, R, M);
out_gain = reshape(c.out_gain, B, L, K, R, P);
n = (0:double(c.ny) * double(c.nz) - 1).';
[iy, iz] = deal(mod(n, double(c.ny)), floor(n / double(c.ny)));
noise = c.noise .* ones(L, K);
wsr = zeros(B, 1);
for i = 1:B
    steer = @(az, el) exp(2i * pi * (cos(az) * cos(el) * s.d(i, :).' + sin(az) * cos(el) * iy / 2 + sin(el) * iz / 2));
    for l = 1:L
        for k = 1:K
            hr = 0;
            for p = 1:P
                hr = hr + reshape(out_gain(i, l, k, :, p), R, 1) * steer(c.out_azimuth(i, l, k, p), c.out_elevation(i, l, k, p))';
            end
            disturbance = noise(l, k) * eye(R);
            for b = 1:L
                G = 0;
                for q = 1:size(c.in_gain, 3)
                    ula = exp(1i * pi * (0:M - 1).' * sin(c.bs_angle(i, b, q)));
                    G = G + c.in_gain(i, b, q) * steer(c.in_azimuth(i, b, q), c.in_elevation(i, b, q)) * ula';
                end
                h = reshape(direct(i, b, l, k, :, :), R, M) + (hr .* s.theta(i, :)) * G;
                for j = 1:K
                    received = h * reshape(W(i, b, j, :, :), R, M).';
                    if b == l && j == k
                        signal = received * received';
                    else
                        disturbance = disturbance + received * received';
                    end
                end
            end
            wsr(i) = wsr(i) + c.weights(i, l, k) * log2(real(det(eye(R) + disturbance \ signal)));
        end
    end
end
end
