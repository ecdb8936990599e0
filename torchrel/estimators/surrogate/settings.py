"""The settings of the loop for expensive models. They are the same for every problem."""

#: Stands for 0 in a divisor.
TINY = 1e-300


class Settings:
    """Each setting, with its reason. A *variance* is that of one call, over the square of pf."""

    #: The target CoV for which the numbers of calls below are meant.
    usual_cov = 0.05

    # The surrogates.

    #: Up to so many inputs, scattered points can show every slope. More need a Jacobian.
    many_inputs = 30
    #: More outputs than this are a history or a field, and each gets a regression.
    many_outputs = 6
    #: Up to so many inputs, a regression can afford a slope for each.
    most_slopes = 220
    #: The last coefficients of a field, which hold this share of its variance, are not learnt...
    minor_variance = 1e-3
    #: ...unless they move an output by this share of what the other inputs do.
    minor_effect = 0.1
    #: The most calls that a Gaussian process learns from, since its cost grows with their cube.
    process_points = 300
    #: The most calls that any other surrogate learns from.
    most_points = 2000

    # The choice among them.

    #: Under this variance the correction needs few calls, and no other surrogate is tried.
    sharp_variance = 0.15
    #: A change of surrogate rests on few calls, so it must promise this share of the variance.
    clear_gain = 0.7
    #: A surrogate with so many times the least variance is set aside until the calls have doubled.
    outclassed = 3.0

    # The chance of failure.

    #: A Gaussian process of few points is too sure of itself by about this factor.
    first_error_scale = 1.5
    #: The chances under one of these are taken as 0, and get only defensive calls.
    cuts = (0.0003, 0.003, 0.02, 0.1, 0.3, 0.5)
    #: The second or third cut replaces the first, if that loses under this share of the integral.
    negligible_tail = 0.03
    #: The cut also rises until the doubt is at most so many times pf. Otherwise slight chances near
    #: the medians would outweigh all failure.
    most_doubt = 9.0
    #: A slight chance is also taken as 0 if that one draw's doubt is over so many times pf.
    heaviest_doubt = 50.0
    #: A true failure that had less than this chance was missed.
    missed_chance = 0.003

    # The sampler on the surrogate.

    #: The points of each of its steps, and the draws of each step of EM.
    search_width = 200
    pilot_size = 1500
    #: Its search runs again when the calls have grown by this factor. In between, EM follows.
    search_growth = 1.6
    #: With more inputs, EM adds more noise than it removes, so the means only move in or out.
    most_refitted = 200
    #: The free points of a pool at first, and at most. It holds at most so many numbers.
    first_pool = 2500
    largest_pool = 100_000
    pool_numbers = 20_000_000
    #: A pool's variance is brought down to this share of its correction's.
    pool_share = 0.12

    # The search on the true model. No flat mode beyond its horizon matters.

    #: So many points meet a flat mode that has half of pf with a chance of over 99%.
    search_points = 48
    #: A mode with a smaller share of pf would not show beside a CoV of 5%. It sets the horizon.
    least_share = 0.1
    #: The horizon before any estimate, for a pf of about 1e-9, and the furthest one.
    first_horizon = 6.5
    last_horizon = 8.0
    #: A search is made again if the horizon has moved out by this distance since.
    stale_horizon = 0.6
    most_searches = 5
    #: A surrogate whose median error at a search's points is over this gets more searches.
    foreseen_error = 0.05
    #: A search forgives three times the surrogate's usual error, which counts as at most this.
    most_noise = 0.1
    #: The most local searches that run side by side, and the most steps of each.
    local_searches = 3
    local_steps = 6
    #: A search in which this share of the points failed unforeseen has refuted the surrogate.
    refuting_share = 0.15

    # The correction.

    #: The defensive calls go anywhere in the pool. Their part of a round is as if the doubt were
    #: greater by this share of itself, and by this share of pf.
    defence_of_doubt = 0.15
    defence_of_pf = 0.06
    #: Importance sampling from a unit normal at a design point has a variance of about 5. So a mode
    #: that the surrogate misses costs as much as a doubt of this many times its probability.
    unaided = 2.2
    #: So many calls show, with a chance of 95%, an error that spoils one label in eight.
    least_correction = 24
    #: The correction also takes at least this share of all calls, since a long run is a rough one.
    least_correction_share = 0.15
    #: A round holds at most this share of its event's calls: before it counts, and once it does.
    learning_growth = 0.15
    growth = 0.4
    #: The most rounds of learning before a search, if the surrogate does not become sharp.
    learning_rounds = 4
    #: The latest rounds, whose calls show what the surrogate misses and what variance is left.
    memory = 3

    # The fallback.

    #: With more inputs than this, a surrogate that leaves more than this variance is not believed,
    #: unless the solver is noisy.
    few_inputs = 10
    blurred_variance = 1.5
    #: The sampler takes over from such a surrogate after so many calls of corrections, and so many
    #: more for each input. It takes over from any other that then leaves
    #: ``hopeless_variance`` in most of its latest rounds, and is still blurred in the last.
    patience = 1500
    patience_an_input = 10
    hopeless_variance = 8.0
    #: About the calls that the sampler takes on an expensive model.
    sampler_calls = 50_000


SETTINGS = Settings()
