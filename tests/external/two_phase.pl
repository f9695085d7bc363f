# A second controller, which uses only what docs/reference/protocol.md says. Unlike the example, it installs in two
# phases, names unchanged parts, runs a path's links one after another, and stores no registrations.
use strict;
use warnings;
use JSON::PP;
use POSIX qw(ceil floor);
$| = 1;

my $json = JSON::PP->new->canonical;
my ($init, $timing, $now, @send, %nodes, %runs, %acked, %holds, $saved);
my $s = { demands => {}, flows => {}, epoch => 0, follows => 0, slot => 0, used => 0 };
my $proposal;

sub say_to { my ($to, $type, %fields) = @_; push @send, { to => $to, type => $type, term => 1, %fields } }
sub over { $_[0]{status} =~ /rejected|completed|expired/ }
sub set { my ($d, $status, $reason) = @_; @$d{qw(status reason serial)} = ($status, $reason // "", $d->{serial} + 1) }
sub other { my ($link, $end) = @_; $link->{a} eq $end ? $link->{b} : $link->{a} }

sub route {
    my ($src, $dst) = @_;
    my %seen = ($src => 1);
    my @queue = ([[$src], []]);
    while (my $head = shift @queue) {
        my ($path, $links) = @$head;
        return ($path, $links) if $path->[-1] eq $dst;
        for my $link (grep { @{ $_->{capabilities} } } @{ $nodes{ $path->[-1] }{links} }) {
            my $next = other($link, $path->[-1]);
            push @queue, [[@$path, $next], [@$links, $link]] unless $seen{$next}++;
        }
    }
    return;
}

# A flow for these terms in the slots that the others leave, or why there is none.
sub flow {
    my ($terms, $others, $epoch, $slot) = @_;
    my ($path, $links) = route($terms->{src}, $terms->{dst}) or return "no_path: nothing joins them";
    my ($werner, $time, $n, @steps) = (1, 0, scalar @$links);
    for my $i (0 .. $n - 1) {
        my ($fidelity, $rate) = @{ $links->[$i]{capabilities}[0] };
        my $end = $time + ceil(1e9 / $rate / $timing->{slot});
        $werner *= (4 * $fidelity - 1) / 3;
        for my $side (0, 1) {
            my $name = $path->[$i + $side];
            push @{ $steps[$i + $side] }, { op => $i, kind => "link", start => 0 + $time, end => 0 + $end,
                qubits => ["$name/c0", "$name/s$side"], peer => $path->[$i + 1 - $side], fidelity => $fidelity };
        }
        $time = $end;
    }
    my $fidelity = (1 + 3 * $werner) / 4;
    return "fidelity: the best is " . sprintf("%.2f", $fidelity) if $fidelity < $terms->{fidelity};
    my @gates = map { [$n + $_ - 1, "swap", $_ > 1 ? $n + $_ - 2 : 0, 0 + $_] } 1 .. $n - 1;
    push @{ $steps[$_] }, { op => $n + $_ - 1, kind => "swap", start => 0 + $time, end => $time + 1, method => "swap",
        qubits => ["$path->[$_]/s1", "$path->[$_]/s0"] } for 1 .. $n - 1;
    my ($span, $cycle) = ($time + 1, $timing->{period} / $timing->{slot});
    my $count = ceil(($terms->{rate} // $terms->{pairs} / $terms->{within}) * $timing->{period} / 1e9);
    my ($from) = sort { $b <=> $a } 0, map { $_->{until} } values %$others;
    return "capacity: the cycle is full" if $from + $count * $span > $cycle;
    my %parts;
    for my $i (0 .. $n) {
        my %protocol = (steps => $steps[$i]);
        $protocol{ending} = { qubit => "$path->[$i]/s" . ($i ? 1 : 0), ready => $span, span => $span,
            fidelity => $fidelity, reporters => [@$path[1 .. $n - 1]], gates => \@gates } if $i == 0 || $i == $n;
        $parts{ $path->[$i] } = { demand => $terms->{id}, epoch => $epoch, ends => [@$path[0, -1]], cycle => $cycle,
            first_slot => $slot, instances => [[\%protocol, [map { $from + $_ * $span } 0 .. $count - 1]]] };
    }
    return { parts => \%parts, until => $from + $count * $span, fidelity => $fidelity };
}

sub install {
    my ($name, $e, $committed) = @_;
    my @own = grep { defined } map { $e->{flows}{$_}{parts}{$name} } sort keys %{ $e->{flows} };
    my $has = $runs{$name} // 0;
    say_to($name, "install", epoch => $e->{epoch}, follows => $e->{follows}, slot => $e->{slot},
        committed => $committed ? \1 : \0, parts => [grep { $_->{epoch} > $has } @own],
        unchanged => [map { [$_->{demand}, $_->{epoch}] } grep { $_->{epoch} <= $has } @own]);
}

sub propose {
    my $slot = (floor($now / $timing->{period}) + 1) * $timing->{period} / $timing->{slot};
    return if $proposal || $slot <= $s->{slot} || keys %nodes < @{ $init->{scenario}{topology}{nodes} };
    my %flows = map { $_ => $s->{flows}{$_} } grep { !over($s->{demands}{$_}) } keys %{ $s->{flows} };
    my $changed = keys %flows < keys %{ $s->{flows} };
    for my $id (grep { $s->{demands}{$_}{status} eq "pending" } sort keys %{ $s->{demands} }) {
        my $flow = flow($s->{demands}{$id}{terms}, \%flows, $s->{used} + 1, $slot);
        if (ref $flow) { ($flows{$id}, $changed) = ($flow, 1) } else { set($s->{demands}{$id}, "rejected", $flow) }
    }
    return unless $changed;
    ($proposal, %holds) = ({ flows => \%flows, epoch => ++$s->{used}, follows => $s->{epoch}, slot => $slot });
}

sub roll_out {
    return unless $proposal;
    my @missing = grep { !$holds{$_} } sort keys %nodes;
    return map { install($_, $proposal, 0) } @missing if @missing;
    ($s, $proposal) = ({ %$s, %$proposal }, undef);
    say_to($_, "commit", epoch => $s->{epoch}) for sort keys %nodes;
    $_->{status} eq "pending" and set($_, "admitted") for @{ $s->{demands} }{ sort keys %{ $s->{flows} } };
}

sub take {
    my ($m) = @_;
    my ($type, $from) = @$m{qw(type from)};
    if ($type eq "register") {
        my $known = $nodes{$from} // { incarnation => -1 };
        ($runs{$from}, $acked{$from}, $holds{$from}) = (0, {}, 0) if $m->{incarnation} > $known->{incarnation};
        $nodes{$from} = $m if ($m->{incarnation} <=> $known->{incarnation} || $m->{version} <=> $known->{version}) > 0;
        say_to($from, "register_ack", incarnation => $m->{incarnation}, version => $m->{version});
    } elsif ($type eq "heartbeat") {
        say_to($from, "heartbeat_ack", sent => $m->{sent}, received => $m->{arrived}, replied => $now,
            registered => $nodes{$from} ? \1 : \0);
        $runs{$from} = $m->{epoch};
        install($from, $s, 1) if $m->{epoch} < $s->{epoch};
    } elsif ($type eq "submit" || $type eq "withdraw") {
        my $d = $s->{demands}{ $m->{demand} } //=
            { terms => $m->{terms}, applications => $m->{applications} // ["", ""], status => "pending", reason => "", serial => 1 };
        set($d, @$m{qw(status reason)}) if $type eq "withdraw" && !over($d);
        delete $acked{$from}{ $m->{demand} };
    } elsif ($type eq "decision_ack") {
        $acked{$from}{ $m->{demand} } = $m->{serial};
    } elsif ($type eq "install_ack" && $proposal && $m->{epoch} == $proposal->{epoch}) {
        $m->{complete} ? ($holds{$from} = 1) : ($runs{$from} = 0);
    }
}

while (my $text = <STDIN>) {
    my $line = $json->decode($text);
    ($now, @send) = ($line->{now} // 0);
    if ($line->{type} eq "init") {
        ($init, $timing) = ($line, $line->{scenario}{timing});
        if (open my $file, "<", "$init->{folder}/state") { $s = $json->decode(scalar <$file>) }
    } else {
        take($_) for @{ $line->{messages} };
        propose();
        roll_out();
        for my $id (sort keys %{ $s->{demands} }) {
            my $d = $s->{demands}{$id};
            say_to($_, "decision", demand => $id, %$d, fidelity => ($s->{flows}{$id} // {})->{fidelity} // 0)
                for grep { ($acked{$_}{$id} // 0) < $d->{serial} } @{ $d->{terms} }{qw(src dst)};
        }
        if (($saved // "") ne $json->encode($s)) {
            open my $file, ">", "$init->{folder}/new" or die;
            print $file $saved = $json->encode($s);
            close $file;
            rename "$init->{folder}/new", "$init->{folder}/state";
        }
    }
    print $json->encode({ send => \@send, wake => $now + $timing->{period} / 4 }), "\n";
}
