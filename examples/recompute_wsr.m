function wsr = recompute_wsr(case_file, solution_file)
% Each drop's weighted sum rate, from a case in path form and its solution. MATLAB or GNU Octave.
%   python solve.py format=mat save_case=true out=run
%   wsr = recompute_wsr('run/case.mat', 'run/fim.mat')
c = load(case_file);
s = load(solution_file);
[B, L, K, M] = deal(size(s.W, 1), size(s.W, 2), size(s.W, 3), size(s.W, 4));
n = (0:double(c.ny) * double(c.nz) - 1).';
[iy, iz] = deal(mod(n, double(c.ny)), floor(n / double(c.ny)));
noise = c.noise .* ones(L, K);
wsr = zeros(B, 1);
for i = 1:B
    steer = @(az, el) exp(2i * pi * (cos(az) * cos(el) * s.d(i, :).' + sin(az) * cos(el) * iy / 2 + sin(el) * iz / 2));
    for l = 1:L
        for k = 1:K
            hr = 0;
            for p = 1:size(c.out_gain, 4)
                hr = hr + c.out_gain(i, l, k, p) * steer(c.out_azimuth(i, l, k, p), c.out_elevation(i, l, k, p))';
            end
            received = zeros(L, K);
            for b = 1:L
                G = 0;
                for q = 1:size(c.in_gain, 3)
                    ula = exp(1i * pi * (0:M - 1).' * sin(c.bs_angle(i, b, q)));
                    G = G + c.in_gain(i, b, q) * steer(c.in_azimuth(i, b, q), c.in_elevation(i, b, q)) * ula';
                end
                h = reshape(c.direct(i, b, l, k, :), 1, M) + (hr .* s.theta(i, :)) * G;
                received(b, :) = abs(h * reshape(s.W(i, b, :, :), K, M).') .^ 2;
            end
            signal = received(l, k);
            received(l, k) = 0;
            wsr(i) = wsr(i) + c.weights(i, l, k) * log2(1 + signal / (sum(received(:)) + noise(l, k)));
        end
    end
end
end
